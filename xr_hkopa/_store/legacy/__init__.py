"""Reading and migrating archives of formats 1 to 3, which kept blocks under a manifest."""
