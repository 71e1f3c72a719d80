"""Readers and writers of the UAI file formats."""
