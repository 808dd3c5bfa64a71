"""What the archive tells its admin: status, health, metrics and the audit log."""
