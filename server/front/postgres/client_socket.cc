#include "server/front/postgres/client_socket.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <unistd.h>

#include <array>

#include "server/front/ports/acceptor.h"
#include "server/postgres/relay/message.h"

namespace pgkeel {
namespace {

constexpr std::string_view kPostgresProtocol = "postgresql";

// As gRPC writes it, such as ipv4:127.0.0.1:5000.
std::string PeerOf(int socket) {
  sockaddr_storage address{};
  socklen_t size = sizeof(address);
  std::array<char, NI_MAXHOST> text{};
  auto* peer = reinterpret_cast<sockaddr*>(&address);
  if (getpeername(socket, peer, &size) == 0)
    getnameinfo(peer, size, text.data(), text.size(), nullptr, 0, NI_NUMERICHOST);
  std::string host = text.data();
  if (host.starts_with("::ffff:")) host.erase(0, host.rfind(':') + 1);
  return (host.find(':') == std::string::npos ? "ipv4:" + host : "ipv6:[" + host + "]") + ":" +
         std::to_string(PortOf(socket, getpeername));
}

}  // namespace

ClientSocket::ClientSocket(Loop& loop, int socket)
    : tls_(nullptr, SSL_free), stream_(SocketStream::Create(loop, socket)), peer_(PeerOf(socket)) {
  // A client may stop reading for as long as its time limits allow, as under a pager, and the
  // listener's limit would cut it off. Keepalives find one whose machine has vanished.
  SetSocketOption(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, 0);
  SetSocketOption(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  SetSocketOption(socket, IPPROTO_TCP, TCP_KEEPIDLE, 20);
  SetSocketOption(socket, IPPROTO_TCP, TCP_KEEPINTVL, 5);
  SetSocketOption(socket, IPPROTO_TCP, TCP_KEEPCNT, 4);
  close(socket);
}

void ClientSocket::BeginTls(const TlsContext& context) {
  SSL_CTX_set_alpn_select_cb(context.get(), ChooseProtocol, nullptr);
  tls_.reset(SSL_new(context.get()));
  SSL_set_app_data(tls_.get(), this);
  SSL_set_fd(tls_.get(), stream_->socket());
  SSL_set_accept_state(tls_.get());
  stream_->UseTls(tls_.get());
}

int ClientSocket::ChooseProtocol(ssl_st* session, const unsigned char** chosen, unsigned char* size,
                                 const unsigned char* offered, unsigned offered_size,
                                 void* /*unused*/) {
  BodyReader names({reinterpret_cast<const char*>(offered), offered_size});
  while (!names.rest().empty()) {
    const std::string_view name = names.Bytes(static_cast<unsigned char>(names.Byte()));
    static_cast<ClientSocket*>(SSL_get_app_data(session))->offered_http2_ |= name == "h2";
    if (name != kPostgresProtocol) continue;
    *chosen = reinterpret_cast<const unsigned char*>(name.data());
    *size = kPostgresProtocol.size();
    return SSL_TLSEXT_ERR_OK;
  }
  return SSL_TLSEXT_ERR_ALERT_FATAL;
}

bool ClientSocket::chose_postgres() const {
  const unsigned char* name = nullptr;
  unsigned size = 0;
  SSL_get0_alpn_selected(tls_.get(), &name, &size);
  return size > 0;
}

std::string ClientSocket::CertificateName() const {
  const X509* certificate = encrypted() ? SSL_get0_peer_certificate(tls_.get()) : nullptr;
  if (certificate == nullptr || SSL_get_verify_result(tls_.get()) != X509_V_OK) return "";
  const X509_NAME* subject = X509_get_subject_name(certificate);
  const X509_NAME_ENTRY* entry =
      X509_NAME_get_entry(subject, X509_NAME_get_index_by_NID(subject, NID_commonName, -1));
  unsigned char* text = nullptr;
  const int size =
      entry == nullptr ? -1 : ASN1_STRING_to_UTF8(&text, X509_NAME_ENTRY_get_data(entry));
  std::string name = size < 0 ? "" : std::string(reinterpret_cast<const char*>(text), size);
  OPENSSL_free(text);
  return name;
}

// RFC 5929: the hash with which the certificate is signed, but none weaker than SHA-256.
std::string ClientSocket::EndPoint() const {
  X509* certificate = encrypted() ? SSL_get_certificate(tls_.get()) : nullptr;
  int id = NID_undef;
  if (certificate != nullptr) X509_get_signature_info(certificate, &id, nullptr, nullptr, nullptr);
  const EVP_MD* hash = EVP_get_digestbynid(id == NID_md5 || id == NID_sha1 ? NID_sha256 : id);
  std::array<unsigned char, EVP_MAX_MD_SIZE> digest{};
  unsigned size = 0;
  if (id != NID_undef && hash != nullptr) X509_digest(certificate, hash, digest.data(), &size);
  return {digest.begin(), digest.begin() + size};
}

void ClientSocket::EndOutput() {
  if (encrypted() && SSL_is_init_finished(tls_.get()) != 0) SSL_shutdown(tls_.get());
  ERR_clear_error();
  shutdown(stream_->socket(), SHUT_WR);
}

}  // namespace pgkeel
