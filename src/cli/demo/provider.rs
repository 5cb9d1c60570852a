//! The demo's identity provider. It vouches for whoever asks, with a key that dies with it.

use std::collections::HashMap;
use std::sync::Arc;

use askama::Template;
use axum::extract::{Query, State};
use axum::response::Html;
use axum::routing::{get, post};
use axum::{Form, Json, Router};
use http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};
use url::Url;

use crate::clock;
use crate::mint::{KeyKind, SigningKey, generate_key};

const AUDIENCE: &str = "orders";

pub struct Provider {
    pub url: String,
    key: SigningKey,
}

#[derive(Default, Deserialize)]
struct Person {
    user: String,
    /// Separated by commas.
    #[serde(default)]
    groups: String,
    audience: Option<String>,
    scope: Option<String>,
}

#[derive(Deserialize)]
struct Authorization {
    client_id: String,
    redirect_uri: String,
    state: String,
    nonce: String,
}

#[derive(Template)]
#[template(path = "demo-login.html")]
struct LoginPage {
    /// User, group, and the callback that logs them in.
    choices: Vec<(&'static str, &'static str, Url)>,
}

impl Provider {
    pub fn new(url: String) -> anyhow::Result<Arc<Self>> {
        let key = SigningKey::from_pkcs8(&generate_key(KeyKind::P256)?).map_err(anyhow::Error::msg)?;
        Ok(Arc::new(Self { url, key }))
    }

    pub fn token(&self, user: &str, groups: &str) -> anyhow::Result<String> {
        self.sign(self.claims(&Person { user: user.into(), groups: groups.into(), ..Person::default() }))
    }

    fn claims(&self, person: &Person) -> Value {
        let now = clock::since_epoch(clock::now()).as_secs();
        json!({
            "iss": self.url,
            "aud": person.audience.as_deref().unwrap_or(AUDIENCE),
            "iat": now,
            "exp": now + 3600,
            "sub": person.user,
            "groups": person.groups.split(',').collect::<Vec<_>>(),
            "scope": person.scope,
        })
    }

    fn id_token(&self, user: &str, group: &str, request: &Authorization) -> anyhow::Result<String> {
        let audience = Some(request.client_id.clone());
        let mut claims =
            self.claims(&Person { user: user.into(), groups: group.into(), audience, scope: None });
        let members = [("nonce", request.nonce.clone()), ("email", format!("{user}@example.com"))];
        if let Some(claims) = claims.as_object_mut() {
            claims.extend(members.map(|(name, value)| (name.into(), value.into())));
        }
        self.sign(claims)
    }

    fn sign(&self, claims: Value) -> anyhow::Result<String> {
        Ok(self.key.sign_token(&json!({"alg": self.key.algorithm(), "kid": self.key.id()}), &claims)?)
    }

    /// The code is the ID token itself, which spares the demo any state.
    fn login_page(&self, request: &Authorization) -> anyhow::Result<String> {
        let callback = crate::outbound::parse_url(&request.redirect_uri).map_err(anyhow::Error::msg)?;
        let choice = |(user, group)| {
            let (mut url, code) = (callback.clone(), self.id_token(user, group, request)?);
            url.query_pairs_mut().append_pair("state", &request.state).append_pair("code", &code);
            anyhow::Ok((user, group, url))
        };
        let choices =
            [("alice", "ops"), ("bob", "sales")].into_iter().map(choice).collect::<Result<_, _>>()?;
        Ok(LoginPage { choices }.render()?)
    }

    pub fn router(self: Arc<Self>) -> Router {
        let url = &self.url;
        let discovery = json!({
            "issuer": url,
            "jwks_uri": format!("{url}/jwks"),
            "authorization_endpoint": format!("{url}/authorize"),
            "token_endpoint": format!("{url}/token"),
        });
        let mint = async |State(provider): State<Arc<Self>>, Query(person): Query<Person>| {
            provider.sign(provider.claims(&person)).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
        };
        let authorize = async |State(provider): State<Arc<Self>>, Query(request): Query<Authorization>| {
            provider.login_page(&request).map(Html).map_err(|_| StatusCode::BAD_REQUEST)
        };
        let token =
            async |Form(form): Form<HashMap<String, String>>| Json(json!({"id_token": form.get("code")}));
        Router::new()
            .route("/.well-known/openid-configuration", get(Json(discovery)))
            .route("/jwks", get(Json(json!({"keys": [self.key.public_jwk()]}))))
            .route("/mint", get(mint))
            .route("/authorize", get(authorize))
            .route("/token", post(token))
            .with_state(self)
    }
}
