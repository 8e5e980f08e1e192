// Sends one keyed write twice to the service at argv[1], and fails unless it is applied once.
#include <iostream>

#include "pgkeel/client.h"

// NOLINTNEXTLINE(bugprone-exception-escape): running out of memory should end the program
int main(int argc, char** argv) {
  if (argc != 2) {
    std::cerr << "Usage: consumer HOST:PORT\n";
    return 2;
  }
  const pgkeel::Client client({.address = argv[1]});
  const pgkeel::CallOptions options{.timeout = std::chrono::seconds(10),
                                    .idempotency_key = pgkeel::NewKey()};
  for (const bool again : {false, true}) {
    const auto response = client.Query(
        pgkeel::Sql("INSERT INTO visits (who) VALUES ($1) RETURNING id", "consumer"), options);
    if (!response.ok()) {
      std::cerr << pgkeel::Describe(response.failure()) << "\n";
      return 1;
    }
    std::cout << "visit " << response->result().rows(0).values(0).int_value()
              << (response->info().duplicate() ? ", a duplicate\n" : "\n");
    if (response->info().duplicate() != again) return 1;
  }
}
