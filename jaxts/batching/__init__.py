"""Buckets, chunks, threads, devices, executors and progress."""
