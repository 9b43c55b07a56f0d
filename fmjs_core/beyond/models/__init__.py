"""What is proved of a plant: its rules, their weights, and where its flow goes. Begin at `model`."""
