"""What can be proved of a plant: its rules, their weights, and where its flow goes. Each is made when asked for."""
