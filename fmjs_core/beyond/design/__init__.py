"""What users hold: the one `Design`, with its controller, its report and its saved form."""
