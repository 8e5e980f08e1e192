package dev.pgkeel;

/**
 * Names a write, so that sending it again cannot apply it again.
 *
 * @param bufferIfUnavailable pgkeel may keep the write on its disk while the database is away
 */
public record Key(String name, boolean bufferIfUnavailable) {
  public Key {
    // An empty name would make the write an ordinary one, which is not safe to repeat.
    if (Parameters.wellFormed(name).isEmpty())
      throw new IllegalArgumentException("A key's name is empty.");
  }

  public static Key of(String name) {
    return new Key(name, false);
  }

  public static Key buffered(String name) {
    return new Key(name, true);
  }
}
