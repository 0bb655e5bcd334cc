"""Members that share limits: each keeps within an allowance, and supervisors move the allowances between them."""
