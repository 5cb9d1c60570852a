//! Tells the store of the users that this node sees.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::sleep;

use super::reports::{BATCH, MAX_TEXT, Reports, groups_that_fit};
use super::source::Source;
use crate::control::store::objects::User;
use crate::control::store::users::Sighting;
use crate::identity::fingerprint;
use crate::reply::clip;
use crate::snapshot::Visit;

const RETRY: Duration = Duration::from_secs(5);

pub async fn report_users(source: Source, mut visits: mpsc::Receiver<Visit>) {
    let (noted, mut arrived) = (&source.replica().noted_users, Vec::new());
    while visits.recv_many(&mut arrived, BATCH).await > 0 {
        let (mut reports, mut keys) = (Reports::default(), Vec::new());
        for Visit { identity, provider_id, period } in arrived.drain(..) {
            let short = |text: Option<&str>| text.map(|text| clip(text, 128).into_owned());
            let all = identity.groups.as_ref().map(|all| Vec::from_iter(all.iter().map(ToString::to_string)));
            let groups = all.as_deref().map(|all| Vec::from_iter(groups_that_fit(all).cloned()));
            let user = User {
                has_more_groups: identity.has_partial_groups || groups != all,
                groups,
                issuer: identity.issuer.to_string(),
                user_id: identity.user.to_string(),
                email: short(identity.email.as_deref()),
                name: short(identity.name.as_deref()),
            };
            let sighting = Sighting { user, provider_id };
            let key = fingerprint(&serde_json::json!(sighting).to_string());
            if identity.user.len().max(identity.issuer.len()) <= MAX_TEXT && noted.get(&key) != Some(period) {
                reports.users.push(sighting);
                keys.push((key, period));
            }
        }
        while !reports.users.is_empty() && source.report(&reports).await.is_err() {
            sleep(RETRY).await;
        }
        keys.into_iter().for_each(|(key, period)| noted.insert(key, period));
    }
}
