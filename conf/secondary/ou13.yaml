count: 13
