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
use serde_json::json;
use url::Url;

use crate::clock;
use crate::mint::{KeyKind, SigningKey, generate_key};

pub const CLIENT_ID: &str = "demo";

pub struct Provider {
    pub url: String,
    key: SigningKey,
}

#[derive(Deserialize)]
struct Person {
    user: String,
    /// Separated by commas.
    #[serde(default)]
    groups: String,
}

#[derive(Deserialize)]
struct Authorization {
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
        self.sign(user, groups, "orders", None)
    }

    fn sign(&self, user: &str, groups: &str, audience: &str, nonce: Option<&str>) -> anyhow::Result<String> {
        let claims = json!({
            "iss": self.url,
            "aud": audience,
            "exp": clock::since_epoch(clock::now()).as_secs() + 3600,
            "nonce": nonce,
            "sub": user,
            "groups": groups.split(',').collect::<Vec<_>>(),
        });
        Ok(self.key.sign_token(&json!({"alg": self.key.algorithm(), "kid": self.key.id()}), &claims)?)
    }

    /// The code is the ID token itself, which spares the demo any state.
    fn login_page(&self, request: &Authorization) -> anyhow::Result<String> {
        let callback = crate::outbound::parse_url(&request.redirect_uri).map_err(anyhow::Error::msg)?;
        let choice = |(user, group)| {
            let (mut url, code) =
                (callback.clone(), self.sign(user, group, CLIENT_ID, Some(&request.nonce))?);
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
            provider.token(&person.user, &person.groups).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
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
