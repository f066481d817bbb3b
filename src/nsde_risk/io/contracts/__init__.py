"""What the names and symbols of contracts say of them."""
