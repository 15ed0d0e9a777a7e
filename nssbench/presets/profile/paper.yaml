summary: The paper's settings throughout; sized for a GPU or a cluster
rules: []
