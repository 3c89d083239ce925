/** The reasons that a subscriber may give for revoking a certificate. */
export const REVOCATION_REASONS = [
  "unspecified",
  "key-compromise",
  "affiliation-changed",
  "superseded",
  "cessation-of-operation",
] as const;

export type RevocationReason = (typeof REVOCATION_REASONS)[number];

/** RFC 5280 section 5.3.1 */
export const REASON_CODES: Record<RevocationReason, number> = {
  unspecified: 0,
  "key-compromise": 1,
  "affiliation-changed": 3,
  superseded: 4,
  "cessation-of-operation": 5,
};
