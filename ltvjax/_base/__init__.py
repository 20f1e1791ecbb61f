"""Arrays on either engine, linear algebra and statuses. It knows of no system."""
