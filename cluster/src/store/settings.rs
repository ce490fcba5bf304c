//! How to reach etcd, and as whom.
//!
//! A URL may hold a password, and one that is malformed may hold it anywhere. So no error here
//! shows any part of a URL, and nothing here is `Debug`.

use std::path::PathBuf;

use dvs_shared::{Error, Result};
use percent_encoding::percent_decode_str;

/// How to reach etcd.
#[derive(Clone, Default)]
pub struct EtcdSettings {
    /// The client URLs of its members. They may have `user:password@`, percent-encoded.
    pub endpoints: Vec<String>,
    /// What all of this cluster's keys start with, so that several clusters can share one etcd.
    pub prefix: String,
    /// A PEM file with the certificates to trust. It turns TLS on.
    pub authority: Option<PathBuf>,
    /// The PEM files of a client certificate and of its private key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// It outranks a user in the URLs.
    pub user: Option<String>,
    /// It outranks a password in the URLs.
    pub password: Option<String>,
}

/// A user and its password.
pub(super) type Credentials = (String, String);

impl EtcdSettings {
    /// The URLs in a form that may be shown, and the credentials for all of them.
    pub(super) fn split(&self) -> Result<(Vec<String>, Option<Credentials>)> {
        let (mut urls, mut in_urls) = (Vec::new(), None);
        for (number, endpoint) in (1..).zip(&self.endpoints) {
            let Some((url, user_info)) = split_url(endpoint, number == 1) else {
                return Err(Error::invalid(format_args!(
                    "etcd URL {number} is malformed: write http://HOST:PORT or \
                     http://USER:PASSWORD@HOST:PORT, with a comma in a password as %2C"
                )));
            };
            if user_info.is_some_and(|new| *in_urls.get_or_insert(new) != new) {
                return Err(Error::invalid("the etcd URLs have different users or passwords"));
            }
            urls.push(url);
        }
        if urls.is_empty() {
            return Err(Error::invalid("no etcd endpoint was given"));
        }
        let in_urls = in_urls.unwrap_or_default();
        let (user, password) = in_urls.split_once(':').unwrap_or((in_urls, ""));
        match (choose(&self.user, user)?, choose(&self.password, password)?) {
            (Some(_), None) => Err(Error::invalid("the etcd user needs --etcd-password")),
            (None, Some(_)) => Err(Error::invalid("the etcd password needs --etcd-user")),
            (user, password) => Ok((urls, user.zip(password))),
        }
    }
}

/// An empty text counts as none, as in an environment file with a blank value.
fn choose(given: &Option<String>, in_url: &str) -> Result<Option<String>> {
    let text = match given.as_deref() {
        None | Some("") => percent_decode_str(in_url)
            .decode_utf8()
            .map_err(|_| Error::invalid("the user or password in an etcd URL is not UTF-8"))?,
        Some(given) => given.into(),
    };
    Ok((!text.is_empty()).then(|| text.into_owned()))
}

/// The URL without its `user:password@`, and that part.
fn split_url(url: &str, is_first: bool) -> Option<(String, Option<&str>)> {
    let scheme = ["http://", "https://"].into_iter().find(|it| url.starts_with(it)).unwrap_or("");
    let rest = &url[scheme.len()..];
    let (user_info, place) = rest.rsplit_once('@').map_or((None, rest), |it| (Some(it.0), it.1));
    // This is what a comma in a password leaves, and the URL before it then ends in the password.
    let is_fragment = user_info.is_some() && scheme.is_empty() && !is_first;
    let address = place.split('/').next()?;
    let port = address.rsplit(']').next()?.split_once(':').map(|(_, port)| port);
    let is_sound = !address.is_empty()
        && port.is_none_or(|port| port.parse::<u16>().is_ok())
        && !(scheme.is_empty() && rest.contains("://"));
    (is_sound && !is_fragment).then(|| (format!("{scheme}{place}"), user_info))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(list: &str) -> EtcdSettings {
        EtcdSettings { endpoints: list.split(',').map(Into::into).collect(), ..Default::default() }
    }

    #[test]
    fn credentials_leave_the_urls_and_are_decoded() {
        let given = settings("http://me:a%2Cb:@/c@e1:1/,https://[::1]:2,e3");
        let urls = ["http://e1:1/", "https://[::1]:2", "e3"].map(String::from).to_vec();
        assert_eq!(given.split(), Ok((urls.clone(), Some(("me".into(), "a,b:@/c".into())))));
        let flagged = EtcdSettings { password: Some("%2C".into()), ..given };
        assert_eq!(flagged.split(), Ok((urls, Some(("me".into(), "%2C".into())))));
    }

    #[test]
    fn no_refusal_shows_the_password() {
        for list in [
            "http://me:4711x",
            "http://me:4711x/y",
            "http://me:4711,x@e1:1",
            "http://me:4711,x:y@e1:1",
            "htp://me:4711@e1:1",
            "http://me:4711@",
            "http://me:4711%ff@e1:1",
            "http://:4711@e1:1",
            "http://me:4711@e1:1,http://me:4712@e2:1",
        ] {
            let error = settings(list).split().expect_err(list);
            assert!(!error.to_string().contains("4711"), "{error}");
        }
    }
}
