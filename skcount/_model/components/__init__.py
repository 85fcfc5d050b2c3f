"""Component models of records: one series as a member of an ensemble, or many as arrays."""
