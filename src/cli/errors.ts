/** The command was understood, and could not be done. */
export class Failure extends Error {
  constructor(
    readonly problem: string,
    readonly fix: string,
  ) {
    super(`${problem} ${fix}`);
  }
}

/** The command line is wrong. */
export class UsageError extends Error {}
