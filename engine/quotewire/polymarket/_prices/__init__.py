"""What is known of each leg before an RFQ names it, and the model that prices from that."""
