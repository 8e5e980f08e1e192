#include "server/front/grpc/grpc_access.h"

#include <grpc/grpc.h>
#include <grpc/grpc_security.h>

#include <utility>
#include <vector>

namespace pgkeel {
namespace {

// gRPC's own file watcher would stop serving after a bad reload; its C API takes a callback.
class ReloadingTls final : public grpc::ServerCredentials {
 public:
  explicit ReloadingTls(const Access& access) : access_(access) {}

  void SetAuthMetadataProcessor(
      const std::shared_ptr<grpc::AuthMetadataProcessor>& /*unused*/) override {}

 private:
  static grpc_ssl_certificate_config_reload_status Fetch(void* self,
                                                         grpc_ssl_server_certificate_config** out) {
    auto& tls = *static_cast<ReloadingTls*>(self);
    const Certificates files = tls.access_.certificates();
    // gRPC asks at each handshake, under a lock of its own, and loading takes milliseconds.
    if (std::exchange(tls.loaded_, files) == files)
      return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_UNCHANGED;
    const grpc_ssl_pem_key_cert_pair pair{files.key.c_str(), files.chain.c_str()};
    // gRPC insists on authorities even when it asks no caller for a certificate.
    const std::string& authorities =
        files.client_authorities.empty() ? files.chain : files.client_authorities;
    *out = grpc_ssl_server_certificate_config_create(authorities.c_str(), &pair, 1);
    return GRPC_SSL_CERTIFICATE_CONFIG_RELOAD_NEW;
  }

  int AddPortToServer(const std::string& address, grpc_server* server) override {
    // A missing certificate gets past the handshake, so that the call can be told what is wrong.
    const auto request = access_.certificates().client_authorities.empty()
                             ? GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE
                             : GRPC_SSL_REQUEST_CLIENT_CERTIFICATE_AND_VERIFY;
    grpc_server_credentials* credentials = grpc_ssl_server_credentials_create_with_options(
        grpc_ssl_server_credentials_create_options_using_config_fetcher(request, Fetch, this));
    const int port = grpc_server_add_http2_port(server, address.c_str(), credentials);
    grpc_server_credentials_release(credentials);
    return port;
  }

  const Access& access_;
  Certificates loaded_;
};

}  // namespace

std::shared_ptr<grpc::ServerCredentials> ListenerCredentials(const Access& access) {
  if (!access.encrypts()) return grpc::InsecureServerCredentials();
  return std::make_shared<ReloadingTls>(access);
}

Credentials CredentialsOf(const grpc::ServerContextBase& context) {
  Credentials credentials;
  const auto& headers = context.client_metadata();
  if (const auto found = headers.find("authorization"); found != headers.end()) {
    credentials.authorization.assign(found->second.data(), found->second.size());
  }
  if (const auto peer = context.auth_context()) {
    const std::vector<grpc::string_ref> names =
        peer->FindPropertyValues(GRPC_X509_CN_PROPERTY_NAME);
    if (!names.empty()) credentials.certificate_name.assign(names[0].data(), names[0].size());
  }
  return credentials;
}

}  // namespace pgkeel
