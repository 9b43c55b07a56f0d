"""The paper's system (Section 2.1), its example (Section 5.1), and its optimal control without bounds."""
