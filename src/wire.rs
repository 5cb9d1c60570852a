//! The messages of Envoy's `Check`, and a call to it. Envoy's whole API would add half a minute to every first build.

use http::uri::PathAndQuery;
use tonic::transport::Channel;

include!(concat!(env!("OUT_DIR"), "/portcullis.check.rs"));

pub const CHECK: &str = "/envoy.service.auth.v3.Authorization/Check";

/// Asks another server, as Envoy would. An answer of over `most_bytes` is an error.
pub async fn check(
    channel: Channel,
    http: HttpRequest,
    source: Option<Peer>,
    most_bytes: usize,
) -> Result<CheckResponse, tonic::Status> {
    let attributes =
        Attributes { source, request: Some(Request { http: Some(http) }), ..Attributes::default() };
    let message = tonic::Request::new(CheckRequest { attributes: Some(attributes.into()) });
    let mut client = tonic::client::Grpc::new(channel).max_decoding_message_size(most_bytes);
    client.ready().await.map_err(|error| tonic::Status::unknown(error.to_string()))?;
    let answer = client.unary(message, PathAndQuery::from_static(CHECK), tonic_prost::ProstCodec::default());
    answer.await.map(tonic::Response::into_inner)
}

impl From<(String, String)> for Entry {
    fn from((key, value): (String, String)) -> Self {
        Self { key: key.into(), value: value.into() }
    }
}
