// Much data over TLS, where records, frames and the server's reads are all cut differently.
#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string>

#include "tests/support/certificates.h"
#include "tests/support/copy_calls.h"
#include "tests/support/server_test.h"

namespace pgkeel::test {
namespace {

using TlsBulkTest = ServerTest;

TEST_F(TlsBulkTest, ALongUploadArrivesWhole) {
  constexpr int kParts = 400;
  const TempDir folder;
  const Authority authority;
  const Identity identity = authority.Issue("server");
  sql().Exec("CREATE TABLE t (body text)");
  Start({{"PGKEEL_TLS_CERT_FILE", folder.Write("cert", identity.certificate)},
         {"PGKEEL_TLS_KEY_FILE", folder.Write("key", identity.key)}},
        {.authority = authority.certificate()});
  CopyInCall load(server(), "COPY t FROM STDIN");

  for (int part = 0; part < kParts; ++part) load.Send(std::string(250'000, 'x') + "\n");

  ASSERT_THAT(load.Commit(), Succeeds());
  EXPECT_EQ(sql().Number("SELECT count(*) FROM t WHERE body = repeat('x', 250000)"), kParts);
}

}  // namespace
}  // namespace pgkeel::test
