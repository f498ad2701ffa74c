//! What a parameter's name gives away. Sizes decide the rest.

/// These select content, name a version or identify a user, whatever the sizes say.
const NEVER_IGNORED: &str = "account build cat category commit country crop currency cursor date dpr email file \
    filter fit fm format from h hash height hl id ids index item lang language limit locale offset order p page pg \
    q quality query release rev revision s search sess session sessionid sid size sku sort start t to type \
    uid user userid username v ver version w width x y z zoom jsessionid phpsessid";
const TRACKING_TAGS: &str = "_ga _gl _hsenc _hsmi dclid epik fbclid gad_campaignid gad_source gbraid gclid gclsrc igshid \
    li_fat_id mc_cid mc_eid msclkid srsltid ttclid twclid wbraid yclid";
const TRACKING_PREFIXES: [&str; 3] = ["utm_", "mtm_", "hsa_"];
const SECRET_PARTS: [&str; 13] = [
    "sig",
    "token",
    "auth",
    "hmac",
    "key",
    "secret",
    "expire",
    "policy",
    "credential",
    "amz",
    "md5",
    "jwt",
    "hdnt",
];

pub fn is_never_ignored(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let is_listed = |word: &str| NEVER_IGNORED.split(' ').any(|own| own == word);
    let words = || name.split(['_', '-', '.']);
    is_listed(&name.replace(['_', '-'], ""))
        || words().any(|word| ["page", "version", "session", "user"].contains(&word))
}

pub fn may_be_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    SECRET_PARTS.iter().any(|part| name.contains(part))
}

/// Whether it is a well-known tag of a campaign or a click, which only scripts in the browser read.
pub fn is_tracking_tag(name: &str) -> bool {
    TRACKING_TAGS.split(' ').any(|tag| tag == name)
        || TRACKING_PREFIXES.iter().any(|start| name.starts_with(start))
}
