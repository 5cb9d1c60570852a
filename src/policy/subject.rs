//! What conditions are tested against.

use crate::identity::Identity;
use crate::request::Request;

pub struct Subject<'a> {
    pub request: &'a Request<'a>,
    pub host: &'a str,
    /// `None` where the decision needs none; conditions on users then fail.
    pub identity: Option<&'a Identity>,
    pub domain_roles: &'a [&'a str],
}
