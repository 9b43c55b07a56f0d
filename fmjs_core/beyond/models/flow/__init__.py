"""What the equations do over a whole period: integrated for simulation, and enclosed for proofs."""
