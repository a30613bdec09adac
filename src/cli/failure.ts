/** Ends a command that could not do its job. An error with several lines has one problem on each. */
export function fail(error: unknown): never {
  for (const line of failureText(error).split('\n')) console.error(`pgweir: ${line}`);
  process.exit(1);
}

/** A fault in pgweir itself comes with its stack; any other error is meant for the operator as it is. */
export function failureText(error: unknown): string {
  if (error instanceof TypeError || error instanceof ReferenceError) return error.stack ?? error.message;
  return error instanceof Error ? error.message : String(error);
}
