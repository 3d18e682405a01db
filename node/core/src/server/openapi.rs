//! The node's OpenAPI document, made of the core's and each extension's. They meet as JSON, so an
//! extension may write its own with any library.

use eyrie_shared::BaseUrl;
use eyrie_shared::wire::ErrorBody;
use serde_json::{Map, Value, json};
use utoipa::OpenApi;

use super::account;
use crate::auth::USERS_PATH;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "Eyrie node",
        description = "Each path starts with the `api_endpoint` of a token. Sign each request with Hawk 1.1 \
            and SHA-256, with the token's `id` and `key`, and hash any body. Replies carry `Server-Authorization`."
    ),
    components(schemas(ErrorBody)),
    security(("hawk" = []))
)]
struct Head;

pub(super) struct Document(Value);

impl Default for Document {
    fn default() -> Self {
        Self(json!(Head::openapi().merge_from(account::routes().into_openapi())))
    }
}

impl Document {
    pub fn add(&mut self, extension: Value) {
        for (path, item) in members(&extension["paths"]) {
            let operations = &mut self.0["paths"][format!("{USERS_PATH}{{uid}}{path}")];
            members(item).for_each(|(method, operation)| operations[method] = operation.clone());
        }
        for (kind, components) in members(&extension["components"]) {
            for (name, component) in members(components) {
                let known = &mut self.0["components"][kind][name];
                if (kind.as_str(), name.as_str()) == ("schemas", "Export") {
                    add_properties(known, component);
                    continue;
                }
                if !known.is_null() && known != component {
                    tracing::warn!(
                        name,
                        "two extensions describe different components under one name; the later one is shown"
                    );
                }
                known.clone_from(component);
            }
        }
    }

    /// Adds what the Hawk layer, rather than each handler, decides.
    pub fn finish(mut self, url: &BaseUrl) -> Value {
        self.0["servers"] = json!([{"url": url}]);
        self.0["components"]["securitySchemes"]["hawk"] = json!({"type": "apiKey", "in": "header", "name": "Authorization", "description": "Hawk 1.1 with SHA-256"});
        let items = self.0["paths"].as_object_mut().into_iter().flat_map(Map::values_mut);
        let operations = items.filter_map(Value::as_object_mut).flat_map(Map::values_mut);
        operations.filter_map(Value::as_object_mut).for_each(describe_authentication);
        self.0
    }
}

fn describe_authentication(operation: &mut Map<String, Value>) {
    let uid = json!({
        "name": "uid", "in": "path", "required": true, "description": "The token's uid.",
        "schema": {"type": "integer", "format": "int64"},
    });
    if let Some(parameters) = operation.entry("parameters").or_insert(json!([])).as_array_mut() {
        parameters.retain(|parameter| parameter["name"] != "uid" || parameter["in"] != "path");
        parameters.insert(0, uid);
    }
    let Some(responses) = operation.entry("responses").or_insert(json!({})).as_object_mut() else { return };
    for (code, description) in [
        ("401", "Refused; `status` names the reason, and `WWW-Authenticate` has a challenge."),
        (
            "503",
            "A store is down or has gone back, or the user is being moved. Try again after `Retry-After`.",
        ),
    ] {
        let content = json!({"application/json": {"schema": {"$ref": "#/components/schemas/ErrorBody"}}});
        responses.entry(code).or_insert(json!({"description": description, "content": content}));
    }
}

fn add_properties(schema: &mut Value, more: &Value) {
    members(&more["properties"]).for_each(|(name, property)| schema["properties"][name] = property.clone());
    if let Some((required, more)) = schema["required"].as_array_mut().zip(more["required"].as_array()) {
        required.extend_from_slice(more);
    }
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}
