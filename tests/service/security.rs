//! Tokens and TLS.

use evictd::{client::Client, proto::*};
use prost::Message;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tonic::{Code, Request, Status, client::Grpc};

use crate::{
    about, refused,
    support::{
        Run, equal, eventually, evictd, free_port,
        proxy::{Adapter, Kind, Proxy},
        service::*,
    },
};

const TOKENS: &str =
    "# Who may do what\nadmin secret-root\ntenant shop secret-shop\ntenant rival secret-rival\n";

fn with_tokens() -> (Service, tempfile::NamedTempFile) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, TOKENS).unwrap();
    let mut command = evictd(&format!(
        "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --tokens {}",
        file.path().display()
    ));
    (Service::run(command.env("EVICTD_LOG", "trace")), file)
}

fn cache_as(service: &Service, token: &str) -> Cache {
    Cache::new(&connect(Client::builder(service.url()).token(token)), TENANT, "c")
}

/// Calls any method. Every request that names a tenant has it as its first field.
pub fn call_path(
    service: &Service,
    path: &str,
    tenant: &str,
    headers: &[(&'static str, &str)],
) -> Result<(), Status> {
    RUNTIME.block_on(async {
        let mut grpc =
            Grpc::new(tonic::transport::Endpoint::new(service.url()).unwrap().connect_lazy());
        let mut request = Request::new(tokio_stream::once(ListCachesRequest {
            tenant: tenant.into(),
            ..Default::default()
        }));
        for (name, value) in headers {
            request.metadata_mut().insert(*name, value.parse().unwrap());
        }
        grpc.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<ListCachesRequest, ()>::default();
        grpc.streaming(request, path.parse().unwrap(), codec)
            .await?
            .into_inner()
            .message()
            .await
            .map(drop)
    })
}

#[test]
fn every_rpc_refuses_no_token_and_another_tenants_token() {
    let (service, _file) = with_tokens();
    let descriptors = prost_types::FileDescriptorSet::decode(FILE_DESCRIPTOR_SET).unwrap();
    let mut count = 0;
    for file in &descriptors.file {
        for (name, method) in
            file.service.iter().flat_map(|s| s.method.iter().map(move |method| (s.name(), method)))
        {
            let path = format!("/evictd.v1.{name}/{}", method.name());
            let code = |headers: &[_]| {
                call_path(&service, &path, TENANT, headers)
                    .map_or_else(|status| status.code(), |()| Code::Ok)
            };
            let (rival, owner, routed) = (
                ("authorization", "Bearer secret-rival"),
                ("authorization", "Bearer secret-shop"),
                (TENANT_HEADER, TENANT),
            );
            assert_eq!(code(&[]), Code::Unauthenticated, "{path}");
            assert_eq!(
                code(&[("authorization", "Bearer secret-sho")]),
                Code::Unauthenticated,
                "{path}"
            );
            assert_eq!(code(&[rival, routed]), Code::PermissionDenied, "{path}");
            assert!(matches!(code(&[owner, routed]), Code::Ok | Code::InvalidArgument), "{path}");
            let request = file
                .message_type
                .iter()
                .find(|message| method.input_type().ends_with(&format!(".{}", message.name())))
                .unwrap();
            if !request.field.is_empty() {
                assert_eq!(code(&[rival]), Code::PermissionDenied, "{path}");
                refused(
                    call_path(
                        &service,
                        &path,
                        TENANT,
                        &[("authorization", "Bearer secret-root"), (TENANT_HEADER, "rival")],
                    ),
                    Code::InvalidArgument,
                    TENANT_HEADER,
                );
            }
            let labels = format!("method=\"{}\",code=\"UNAUTHENTICATED\"", method.name());
            assert_eq!(service.metric("evictd_rpc_requests_total", &labels), Some(2.0), "{path}");
            count += 1;
        }
    }
    assert!(count >= 15);
    assert!(!service.process.log().contains("secret-"));
    assert!((1..15).contains(&service.process.log().matches("authentication failed").count()));
}

#[test]
fn a_tenant_lists_only_its_own_caches() {
    let (service, _file) = with_tokens();
    cache_as(&service, "secret-shop").put(config("", 1)).unwrap();
    let listed = |token| {
        let client = connect(Client::builder(service.url()).token(token));
        call(client.admin("").unwrap().list_caches(ListCachesRequest::default()))
            .unwrap()
            .caches
            .len()
    };
    assert_eq!(["secret-root", "secret-shop", "secret-rival"].map(listed), [1, 1, 0]);
}

#[test]
fn a_changed_token_file_takes_effect_even_on_open_streams_and_a_broken_one_does_not() {
    let (service, file) = with_tokens();
    let (old, new) = (cache_as(&service, "secret-shop"), cache_as(&service, "secret-new"));
    old.put(config("", 1)).unwrap();
    let (sender, batches) = tokio::sync::mpsc::unbounded_channel();
    let mut answers = call(
        old.decisions()
            .record_stream(tokio_stream::wrappers::UnboundedReceiverStream::new(batches)),
    )
    .unwrap();
    let mut exchange = || {
        sender.send(about!(old, RecordStreamRequest {})).unwrap();
        RUNTIME.block_on(answers.message())
    };
    exchange().unwrap();

    let replace = |text: &str| {
        let staged = file.path().with_extension("staged");
        std::fs::write(&staged, text).and_then(|()| std::fs::rename(&staged, &file)).unwrap();
    };
    replace("tenant secret-misplaced\n");
    eventually(|| equal("logged", service.process.log().contains("line 1: expected"), true));
    exchange().unwrap();

    replace("tenant shop secret-new\n");
    eventually(|| new.info().map_err(|status| status.to_string()));
    refused(exchange(), Code::Unauthenticated, "token");
    assert!(!service.process.log().contains("secret-"));
}

#[test]
fn listening_beyond_loopback_needs_authentication_or_a_flag() {
    assert!(evictd("serve --listen 0.0.0.0:0").fails().contains("--allow-unauthenticated"));
}

/// Holds `ours` and `theirs`, each as an authority's `.ca`, and a `.crt` and `.key` that it has signed.
fn certificates() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for authority in ["ours", "theirs"] {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, authority);
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(["127.0.0.1".to_owned()])
            .unwrap()
            .signed_by(&key, &issuer)
            .unwrap();
        for (extension, pem) in
            [("ca", issuer.pem()), ("crt", leaf.pem()), ("key", key.serialize_pem())]
        {
            std::fs::write(folder.path().join(authority).with_extension(extension), pem).unwrap();
        }
    }
    folder
}

#[test]
#[ignore = "needs a real proxy; tests/run runs it"]
fn a_running_adapter_takes_up_a_new_token_and_a_new_authority() {
    let proxy = Proxy::start(Kind::Nginx, 1 << 20, |config| config);
    let (folder, port) = (certificates(), free_port());
    let at = |name: &str| folder.path().join(name);
    let serve = |name: &str| {
        std::fs::write(at("tokens"), format!("admin {name}\n")).unwrap();
        std::fs::write(at("token"), name).unwrap();
        std::fs::copy(at(name).with_extension("ca"), at("trusted")).unwrap();
        let flags = format!("--tokens tokens --tls-cert {name}.crt --tls-key {name}.key");
        let flags = format!("serve --listen 127.0.0.1:{port} --metrics-listen 127.0.0.1:0 {flags}");
        Service::run(evictd(&flags).current_dir(&folder))
    };
    let mut service = serve("ours");
    let flags = format!("--server https://127.0.0.1:{port} --token-file token --ca-cert trusted");
    let _adapter = Adapter::start(proxy.adapter_command(&service, &flags).current_dir(&folder));
    service.process.wait_for("synced");

    drop(service);

    serve("theirs").process.wait_for("synced");
}

#[test]
fn tls_and_mutual_tls_work_from_the_command_line() {
    let folder = certificates();
    let serve = |more: &str| {
        let arguments = format!(
            "serve --listen 127.0.0.1:0 --metrics-listen 127.0.0.1:0 --tls-cert ours.crt --tls-key ours.key {more}"
        );
        Service::run(evictd(&arguments).current_dir(&folder))
    };
    let list = |service: &Service, scheme: &str, more: &str| {
        let mut command =
            evictd(&format!("cache list --server {scheme}://127.0.0.1:{} {more}", service.port));
        command.current_dir(&folder).output().unwrap().status.success()
    };
    let (plain, mutual) = (serve(""), serve("--tls-client-ca ours.ca"));
    assert!(list(&plain, "https", "--ca-cert ours.ca"));
    assert!(!list(&plain, "https", "--ca-cert theirs.ca") && !list(&plain, "http", ""));
    assert!(list(
        &mutual,
        "https",
        "--ca-cert ours.ca --client-cert ours.crt --client-key ours.key"
    ));
    assert!(!list(
        &mutual,
        "https",
        "--ca-cert ours.ca --client-cert theirs.crt --client-key theirs.key"
    ));
    assert!(!list(&mutual, "https", "--ca-cert ours.ca"));
    assert!(mutual.process.log().contains("a handshake failed"));

    for extension in ["crt", "key"] {
        let [from, to] =
            ["theirs", "ours"].map(|name| folder.path().join(name).with_extension(extension));
        std::fs::rename(from, to).unwrap();
    }
    eventually(|| equal("the new certificate", list(&plain, "https", "--ca-cert theirs.ca"), true));
}
