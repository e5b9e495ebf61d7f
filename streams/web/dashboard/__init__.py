"""What the page shows, worked out here so that its scripts only draw. These routes are not public, and may change."""
