"""Take over studies from another archive. Start at `migration.pull`."""
