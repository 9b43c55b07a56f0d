"""What every method provides: a Design, its Law and Controller, and its Report."""
