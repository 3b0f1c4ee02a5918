"""What users' labels mean: the names of axes, calendars, CF packing and times."""
