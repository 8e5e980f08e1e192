// The hooks beneath gRPC leave alone what is not gRPC's.
#include "server/front/grpc/sockets/socket_hooks.h"

#include <gtest/gtest.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include <memory>
#include <string>

#include "tests/support/certificates.h"
#include "tests/support/temp_dir.h"

namespace pgkeel {
namespace {

// HTTP/2's preface and an empty HEADERS frame, to which the meter would add a header.
const std::string& OpenedStream() {
  static const std::string kBytes =
      "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + std::string{0, 0, 0, 1, 4, 0, 0, 0, 1};
  return kBytes;
}

class SocketHooksTest : public testing::Test {
 protected:
  void SetUp() override {
    HookSockets(std::make_shared<CallerSockets>(CallerSockets::Port{.max_streams = 1},
                                                CallerSockets::Port{}, stats_, log_));
  }
  void TearDown() override { HookSockets(nullptr); }

  // What a server reads of those bytes in a session that has negotiated `protocol`, or none.
  std::string ReadOverTls(const std::string& protocol) {
    const test::Identity identity = test::Authority().Issue("server");
    const std::unique_ptr<SSL_CTX, void (*)(SSL_CTX*)> context(SSL_CTX_new(TLS_method()),
                                                               SSL_CTX_free);
    SSL_CTX_use_certificate_file(context.get(), folder_.Write("cert", identity.certificate).c_str(),
                                 SSL_FILETYPE_PEM);
    SSL_CTX_use_PrivateKey_file(context.get(), folder_.Write("key", identity.key).c_str(),
                                SSL_FILETYPE_PEM);
    const auto take_first = [](SSL*, const unsigned char** out, unsigned char* size,
                               const unsigned char* offered, unsigned, void*) {
      *out = offered + 1;
      *size = offered[0];
      return SSL_TLSEXT_ERR_OK;
    };
    SSL_CTX_set_alpn_select_cb(context.get(), take_first, nullptr);
    const std::unique_ptr<SSL, void (*)(SSL*)> client(SSL_new(context.get()), SSL_free);
    const std::unique_ptr<SSL, void (*)(SSL*)> server(SSL_new(context.get()), SSL_free);
    const std::string offer = static_cast<char>(protocol.size()) + protocol;
    if (!protocol.empty()) {
      SSL_set_alpn_protos(client.get(), reinterpret_cast<const unsigned char*>(offer.data()),
                          static_cast<unsigned>(offer.size()));
    }
    BIO* near = nullptr;
    BIO* far = nullptr;
    BIO_new_bio_pair(&near, 0, &far, 0);
    SSL_set_bio(client.get(), near, near);
    SSL_set_bio(server.get(), far, far);
    for (int round = 0; round < 3; ++round) {
      SSL_connect(client.get());
      SSL_accept(server.get());
    }
    SSL_write(client.get(), OpenedStream().data(), static_cast<int>(OpenedStream().size()));
    std::string read(1000, ' ');
    read.resize(std::max(SSL_read(server.get(), read.data(), static_cast<int>(read.size())), 0));
    return read;
  }

  test::TempDir folder_;
  SharedStats stats_;
  Log log_{LogConfig()};
};

TEST_F(SocketHooksTest, OnlyATlsSessionThatNegotiatedHttp2IsMetered) {
  EXPECT_EQ(ReadOverTls("postgresql"), OpenedStream());
  EXPECT_EQ(ReadOverTls(""), OpenedStream());
  EXPECT_NE(ReadOverTls("h2").find(kStreamHeader), std::string::npos);
}

}  // namespace
}  // namespace pgkeel
