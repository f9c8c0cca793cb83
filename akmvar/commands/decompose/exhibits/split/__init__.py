"""A separate fit for each period or group, and what two such fits have in common."""
