"""Reading and writing plants, designs and tables."""
