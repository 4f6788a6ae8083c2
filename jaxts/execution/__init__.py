"""Engines, the kernel cache, threads, devices and executors."""
