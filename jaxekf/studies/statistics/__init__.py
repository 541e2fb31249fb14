"""What a study remembers of its runs, and the figures and tables made from that."""
