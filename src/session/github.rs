//! Login with GitHub, which speaks OAuth but not OpenID Connect.

use http::StatusCode;
use reqwest::header::{ACCEPT, HeaderMap, LINK};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use url::Url;

use super::client::Client;
use super::oauth::{self, Grant, Tokens};
use crate::config::{Checker, KeyPath, model};
use crate::identity::{EmailTrust, Identity, Mapping};
use crate::jwt::Claims;
use crate::outbound::{HttpClient, below};
use crate::reply::{Denial, Reason};

const MAX_PAGES: usize = 100;

pub struct GitHub {
    pub web: Url,
    api: Url,
    http: HttpClient,
    pub mapping: Mapping,
}

#[derive(Deserialize)]
struct User {
    login: String,
    id: u64,
    name: Option<String>,
}

#[derive(Deserialize)]
struct Email {
    email: String,
    primary: bool,
    verified: bool,
}

#[derive(Deserialize)]
struct Organization {
    login: String,
}

#[derive(Deserialize)]
struct Team {
    slug: String,
    organization: Organization,
}

impl GitHub {
    pub fn compile(name: &str, written: &model::GitHub, at: &KeyPath, checker: &mut Checker) -> Option<Self> {
        let web = checker
            .endpoint(&at.key("base_url"), written.base_url.as_deref().unwrap_or("https://github.com"))?;
        let api = match &written.api_url {
            Some(url) => checker.endpoint(&at.key("api_url"), url)?,
            None if web.host_str() == Some("github.com") => checker.endpoint(at, "https://api.github.com")?,
            None => below(&web, "api/v3"),
        };
        let mapping = Mapping::compile(
            name.into(),
            &model::Claims::default(),
            EmailTrust::UnlessUnverified,
            at,
            checker,
        );
        Some(Self { web, api, http: HttpClient::default(), mapping })
    }

    pub fn authorization_endpoint(&self) -> Url {
        below(&self.web, "login/oauth/authorize")
    }

    pub fn identity(&self, claims: Claims) -> Result<Identity, Denial> {
        if claims.get("iss").is_none_or(|iss| iss != self.web.as_str()) {
            return Err(Reason::InvalidToken.because("the session is from another provider"));
        }
        self.mapping.identity(&crate::jwt::Payload::of(&claims))
    }

    pub async fn exchange(
        &self,
        client: &Client,
        grant: Grant<'_>,
        now: std::time::SystemTime,
    ) -> Result<Tokens, Denial> {
        let endpoint = below(&self.web, "login/oauth/access_token");
        client
            .exchange(&self.http, &endpoint, grant, client.credentials(false, endpoint.as_str(), now).await?)
            .await
    }

    pub async fn claims(&self, tokens: &Tokens) -> Result<Claims, Denial> {
        let token = tokens.access_token.as_deref().unwrap_or_default();
        let (user, emails, organizations, teams) = tokio::try_join!(
            self.get::<User>(below(&self.api, "user"), token),
            self.list::<Email>("user/emails", token),
            self.list::<Organization>("user/orgs", token),
            self.list::<Team>("user/teams", token),
        )?;
        let (user, _) =
            user.ok_or_else(|| Reason::ProviderError.because_publicly("GitHub would not say who you are"))?;
        let teams = teams.into_iter().map(|team| format!("{}:{}", team.organization.login, team.slug));
        let groups: Value =
            organizations.into_iter().map(|organization| organization.login).chain(teams).collect();
        let claims = [
            ("iss", self.web.as_str().into()),
            ("sub", user.login.into()),
            ("name", user.name.into()),
            // The address on the profile need not be verified, and is absent when it is private.
            (
                "email",
                emails
                    .into_iter()
                    .find(|email| email.primary && email.verified)
                    .map(|email| email.email)
                    .into(),
            ),
            ("groups", groups),
            ("attributes", json!({"github_id": user.id})),
        ];
        Ok(claims.into_iter().map(|(name, value)| (name.to_owned(), value)).collect())
    }

    /// Every page, or an error: half of someone's teams would be a wrong answer.
    async fn list<T: DeserializeOwned>(&self, path: &str, token: &str) -> Result<Vec<T>, Denial> {
        let mut url = below(&self.api, path);
        url.set_query(Some("per_page=100"));
        let mut items = Vec::new();
        for number in 1..=MAX_PAGES {
            let Some((page, next)) = self.get::<Vec<T>>(url, token).await? else {
                return if number == 1 {
                    Ok(items)
                } else {
                    Err(Reason::ProviderError.because_publicly("GitHub withheld a page"))
                };
            };
            items.extend(page);
            match next {
                None => return Ok(items),
                Some(next) if next.origin() == self.api.origin() => url = next,
                Some(_) => {
                    return Err(
                        Reason::ProviderError.because_publicly("GitHub's next page is on another host")
                    );
                }
            }
        }
        Err(Reason::ProviderError.because_publicly("GitHub's answer has more pages than the limit of 100"))
    }

    /// With the address of the next page. `None` if the token's scopes do not reach this resource.
    async fn get<T: DeserializeOwned>(
        &self,
        url: Url,
        token: &str,
    ) -> Result<Option<(T, Option<Url>)>, Denial> {
        let request = self.http.client(&url).map_err(oauth::unreachable)?.get(url.clone());
        let (status, headers, body) =
            oauth::call(request.bearer_auth(token).header(ACCEPT, "application/vnd.github+json")).await?;
        let is_limited = headers.contains_key("retry-after")
            || headers.get("x-ratelimit-remaining").is_some_and(|left| left == "0")
            || String::from_utf8_lossy(&body).contains("rate limit");
        let is_outage = is_limited || crate::outbound::is_outage(status);
        let reason = if is_outage { Reason::ProviderUnavailable } else { Reason::ProviderError };
        let fail = |what: String| Err(reason.because_publicly(what));
        match (status, serde_json::from_slice(&body)) {
            (StatusCode::OK, Ok(value)) => Ok(Some((value, next_page(&headers)))),
            (StatusCode::FORBIDDEN | StatusCode::TOO_MANY_REQUESTS, _) if is_limited => {
                fail("GitHub's rate limit is used up".into())
            }
            (StatusCode::FORBIDDEN | StatusCode::NOT_FOUND, _) => Ok(None),
            _ => fail(format!("GitHub's answer ({status}) for {} could not be used", url.path())),
        }
    }
}

/// From `Link: <URL>; rel="next", <URL>; rel="last"`.
fn next_page(headers: &HeaderMap) -> Option<Url> {
    let links = headers.get(LINK)?.to_str().ok()?.split('<').filter_map(|link| link.split_once('>'));
    links.filter(|(_, parameters)| parameters.contains("rel=\"next\"")).find_map(|(url, _)| url.parse().ok())
}
