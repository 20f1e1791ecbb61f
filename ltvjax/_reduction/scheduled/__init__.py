"""Reduction of a parameter-varying plant to one model for all of its schedules."""
