import { ClientError } from '../protocol/errors.ts';

/** A login that failed, on either side of pgweir. */
export class AuthError extends ClientError {
  /**
   * @param code the SQLSTATE that PostgreSQL gives for the same failure
   * @param message for the client: it never tells whether a user exists
   * @param reason for the log only: the real cause
   */
  constructor(
    code: string,
    message: string,
    readonly reason: string = message,
  ) {
    super({ code, message });
  }
}

export const INVALID_PASSWORD = '28P01';
export const INVALID_AUTHORIZATION = '28000';
const PROTOCOL_VIOLATION = '08P01';

/** `what` is the same for every cause, so that only the log learns `why`. */
export function refusal(code: string, what: string, user: string, why: string): AuthError {
  return new AuthError(code, `${what} for user "${user}"`, `${what}: ${why}`);
}

export function violation(message: string): AuthError {
  return new AuthError(PROTOCOL_VIOLATION, message);
}
