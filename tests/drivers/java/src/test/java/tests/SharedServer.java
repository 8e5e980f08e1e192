package tests;

import dev.pgkeel.Database;
import org.junit.jupiter.api.AfterEach;

/** Gives each test a Database on the server that all share. */
abstract class SharedServer {
  final Database db = Rig.connect(Rig.SERVER);

  @AfterEach
  void close() {
    db.close();
  }
}
