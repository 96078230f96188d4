"""Who may log in at the broker, and what each login may say and hear."""
