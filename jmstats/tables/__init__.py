"""Check and align the user's tables, and reduce them to a cohort."""
