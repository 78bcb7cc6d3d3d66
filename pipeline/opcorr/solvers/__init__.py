"""What a method is; regularisers, constraints, and descent."""
