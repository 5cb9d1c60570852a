//! The OpenAPI 3.1 document, from the routes and the types that their bodies are read into.

use http::Method;
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::routes::{ROUTES, Route};

pub fn document() -> Value {
    let mut generator = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let mut paths: Map<String, Value> = Map::new();
    for route in ROUTES {
        if let Value::Object(methods) = paths.entry(format!("/api/v1{}", route.path())).or_insert(json!({})) {
            methods.insert(route.method.as_str().to_lowercase(), operation(route, &mut generator));
        }
    }
    let text = json!({"type": "string"});
    let error = json!({"type": "object", "properties": {"field": text, "message": text}});
    let mut schemas = generator.take_definitions(true);
    let own = [
        ("Secret", text.clone()),
        (
            "Object",
            json!({"type": "object", "description": "The fields that were written, with these two.", "properties": {"id": text, "created_at": text}}),
        ),
        (
            "List",
            json!({"type": "object", "properties": {"items": {"type": "array", "items": reference("Object")}, "total": {"type": "integer"}}}),
        ),
        (
            "Problem",
            json!({"type": "object", "properties": {"status": {"type": "integer"}, "detail": text, "errors": {"type": "array", "items": error}}}),
        ),
    ];
    schemas.extend(own.map(|(name, schema)| (name.to_owned(), schema)));
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Portcullis admin API", "version": env!("CARGO_PKG_VERSION")},
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}}},
    })
}

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}

fn operation(route: &Route, generator: &mut SchemaGenerator) -> Value {
    let in_path = route
        .parameters()
        .into_iter()
        .map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
    let in_query = route.query_parameters().map(|name| {
        let kind = match name {
            "limit" | "offset" => "integer",
            "force" => "boolean",
            _ => "string",
        };
        json!({"name": name, "in": "query", "schema": {"type": kind}})
    });
    let content = match route.method {
        Method::DELETE => json!({}),
        _ if route.is_stream() => json!({"text/event-stream": {}}),
        _ => {
            json!({"application/json": {"schema": reference(if route.is_list() { "List" } else { "Object" })}})
        }
    };
    let mut operation = json!({
        "operationId": route.command.replace([' ', '-'], "_"),
        "summary": route.summary,
        "security": [{"token": []}],
        "parameters": in_path.chain(in_query).collect::<Value>(),
        "responses": {
            route.success().as_str(): {"description": "Done.", "content": content},
            "default": {"description": "Refused.", "content": {"application/problem+json": {"schema": reference("Problem")}}},
        },
    });
    if let (Some(body), Some(members)) = (route.body, operation.as_object_mut()) {
        let mut schema = body(generator);
        if route.method == Method::PATCH {
            schema.remove("required");
        }
        members.insert("requestBody".into(), json!({"content": {"application/json": {"schema": schema}}}));
    }
    operation
}
