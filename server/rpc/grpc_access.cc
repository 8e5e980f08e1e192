#include "server/rpc/grpc_access.h"

#include <grpc/grpc.h>
#include <grpc/grpc_security.h>
#include <grpcpp/support/byte_buffer.h>
#include <grpcpp/support/server_interceptor.h>

#include <string_view>
#include <utility>
#include <vector>

#include "pgkeel/wire/status.pb.h"
#include "server/rpc/status.h"

namespace pgkeel {
namespace {

using grpc::experimental::InterceptionHookPoints;

// gRPC's own file watcher would stop serving after a bad reload; its C API takes a callback.
class ReloadingTls final : public grpc::ServerCredentials {
 public:
  explicit ReloadingTls(const Access& access) : access_(access) {}

  void SetAuthMetadataProcessor(
      const std::shared_ptr<grpc::AuthMetadataProcessor>& /*unused*/) override {}

 private:
  static grpc_ssl_certificate_config_reload_status Fetch(void* self,
                                                         grpc_ssl_server_certificate_config** out) {
    const Certificates files = static_cast<ReloadingTls*>(self)->access_.certificates();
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
};

// A ServerReflectionResponse with its error_response, which is laid out as a Status.
std::string ErrorResponse(const grpc::Status& status) {
  constexpr int kErrorResponseField = 7;
  wire::Status error;
  error.set_code(status.error_code());
  error.set_message(status.error_message());
  google::protobuf::UnknownFieldSet response;
  response.AddLengthDelimited(kErrorResponseField, error.SerializeAsString());
  std::string bytes;
  response.SerializeToString(&bytes);
  return bytes;
}

class ReflectionGuard final : public grpc::experimental::Interceptor {
 public:
  ReflectionGuard(const Refusal& refusal, grpc::ServerContextBase& context)
      : refusal_(refusal), context_(context) {}

  void Intercept(grpc::experimental::InterceptorBatchMethods* batch) override {
    const bool answers =
        batch->QueryInterceptionHookPoint(InterceptionHookPoints::PRE_SEND_MESSAGE);
    const bool ends = batch->QueryInterceptionHookPoint(InterceptionHookPoints::PRE_SEND_STATUS);
    const std::optional<Failure> failure =
        answers || ends ? refusal_(CredentialsOf(context_)) : std::nullopt;
    if (failure) {
      const grpc::Status status = ToStatus(*failure);
      if (ends) batch->ModifySendStatus(status);
      if (answers) {
        const grpc::Slice bytes(ErrorResponse(status));
        grpc::ByteBuffer(&bytes, 1).Swap(batch->GetSerializedSendMessage());
      }
    }
    batch->Proceed();
  }

 private:
  const Refusal& refusal_;
  grpc::ServerContextBase& context_;
};

class ReflectionGuards final : public grpc::experimental::ServerInterceptorFactoryInterface {
 public:
  explicit ReflectionGuards(Refusal refusal) : refusal_(std::move(refusal)) {}

  grpc::experimental::Interceptor* CreateServerInterceptor(
      grpc::experimental::ServerRpcInfo* call) override {
    if (!std::string_view(call->method()).starts_with("/grpc.reflection.")) return nullptr;
    return new ReflectionGuard(refusal_, *call->server_context());  // gRPC owns it
  }

 private:
  Refusal refusal_;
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

void GuardReflection(Refusal refusal, grpc::ServerBuilder& builder) {
  std::vector<std::unique_ptr<grpc::experimental::ServerInterceptorFactoryInterface>> guards;
  guards.push_back(std::make_unique<ReflectionGuards>(std::move(refusal)));
  builder.experimental().SetInterceptorCreators(std::move(guards));
}

}  // namespace pgkeel
