//! The order in which policies are tried.

/// The order in which policies are tried: by tier, priority, origin and then place in the file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub tier: Tier,
    pub priority: i64,
    pub is_own: bool,
    pub position: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Tier {
    Exception,
    Policy,
    Default,
}
