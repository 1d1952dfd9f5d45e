"""The slots that training sees: simulated or recorded, and on which networks."""
