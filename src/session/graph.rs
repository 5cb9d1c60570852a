//! The groups that Entra ID leaves out of a token, from Microsoft Graph.
//!
//! The token's own pointer to them is never followed, since the access token would go wherever it leads.

use http::StatusCode;
use serde::Deserialize;
use url::Url;

use super::oauth;
use crate::config::{Checker, KeyPath, model};
use crate::outbound::{HttpClient, below, is_outage};
use crate::reply::{Denial, Reason};

const MAX_PAGES: usize = 100;
const MAX_GROUPS: usize = 50_000;

pub struct Graph {
    api: Url,
    http: HttpClient,
}

#[derive(Deserialize)]
struct Page {
    value: Vec<Membership>,
    #[serde(rename = "@odata.nextLink")]
    next: Option<String>,
}

/// A group, a directory role or an administrative unit.
#[derive(Deserialize)]
struct Membership {
    #[serde(rename = "@odata.type")]
    kind: Option<String>,
    id: Option<String>,
}

impl Graph {
    pub fn compile(written: &model::MicrosoftGraph, at: &KeyPath, checker: &mut Checker) -> Option<Self> {
        let address = written.api_url.as_deref().unwrap_or("https://graph.microsoft.com");
        let address = address.trim_end_matches('/').trim_end_matches("/v1.0");
        Some(Self { api: checker.endpoint(&at.key("api_url"), address)?, http: HttpClient::default() })
    }

    /// All of them, or an error: half of someone's groups would be a wrong answer.
    pub async fn groups(&self, access_token: Option<&str>) -> Result<Vec<String>, Denial> {
        let token =
            access_token.ok_or_else(|| failed("needs an access token, and the provider sent none"))?;
        let (mut url, mut groups) = (below(&self.api, "v1.0/me/transitiveMemberOf"), Vec::new());
        url.set_query(Some("$select=id&$top=999"));
        for _ in 0..MAX_PAGES {
            let Page { value, next } = self.page(url, token).await?;
            let is_group = |item: &Membership| item.kind.as_deref() == Some("#microsoft.graph.group");
            groups.extend(value.into_iter().filter(is_group).filter_map(|item| item.id));
            url = match next.map(|link| link.parse::<Url>()) {
                _ if groups.len() > MAX_GROUPS => break,
                None => return Ok(groups),
                Some(Ok(next)) if next.origin() == self.api.origin() => next,
                Some(_) => return Err(failed("gave a next page on another host")),
            };
        }
        Err(failed("has more for this user than the limits of 100 pages and 50,000 groups"))
    }

    async fn page(&self, url: Url, token: &str) -> Result<Page, Denial> {
        let request = self.http.client(&url).map_err(oauth::unreachable)?.get(url);
        let (status, _, body) = oauth::call(request.bearer_auth(token)).await?;
        match status {
            StatusCode::OK => serde_json::from_slice(&body)
                .map_err(|_| failed("gave an answer that is not a list of groups")),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Err(failed(&format!(
                "answered {status}; the login needs the scope `User.Read`, and no scope of another API"
            ))),
            _ if is_outage(status) => {
                Err(failed(&format!("answered {status}")).renamed(Reason::ProviderUnavailable))
            }
            _ => Err(failed(&format!("answered {status}"))),
        }
    }
}

fn failed(what: &str) -> Denial {
    Reason::ProviderError.because_publicly(format!("Microsoft Graph, which has your groups, {what}"))
}
