"""Devices and hosts, and every setting that holds for the whole process."""
