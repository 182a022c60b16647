"""Alarms from EEG as it arrives."""
