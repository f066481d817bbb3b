_target_: flow.ConditionalFlow
