// A client's connection to the PostgreSQL port, and its TLS.
#ifndef PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_SOCKET_H_
#define PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_SOCKET_H_

#include <memory>
#include <string>

#include "server/access/certificates.h"
#include "server/postgres/relay/socket_stream.h"

namespace pgkeel {

class ClientSocket {
 public:
  // Closes `socket`, and works on a duplicate. It is not ok if there is no descriptor for that.
  ClientSocket(Loop& loop, int socket);

  bool ok() const { return stream_ != nullptr; }
  SocketStream& stream() { return *stream_; }
  const std::string& peer() const { return peer_; }

  // The stream's handshake must follow.
  void BeginTls(const TlsContext& context);
  bool encrypted() const { return tls_ != nullptr; }
  // These hold after the handshake.
  bool chose_postgres() const;  // by ALPN
  bool offered_http2() const { return offered_http2_; }
  std::string CertificateName() const;  // of one that was verified
  std::string EndPoint() const;         // as in ScramExchange

  // Tells the client that nothing more will come.
  void EndOutput();

 private:
  static int ChooseProtocol(ssl_st* session, const unsigned char** chosen, unsigned char* size,
                            const unsigned char* offered, unsigned offered_size, void* unused);

  std::unique_ptr<ssl_st, void (*)(ssl_st*)> tls_;
  std::unique_ptr<SocketStream> stream_;
  std::string peer_;
  bool offered_http2_ = false;
};

}  // namespace pgkeel

#endif  // PGKEEL_SERVER_FRONT_POSTGRES_CLIENT_SOCKET_H_
