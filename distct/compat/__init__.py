"""What serves only the stores and the batches that earlier releases wrote."""
