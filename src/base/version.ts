import manifest from "../../package.json" with { type: "json" };

export const VERSION: string = manifest.version;

declare const ACMAKE_BUILD: string | undefined;

/** Differs whenever the code does, so that no cache outlives the logic that filled it. The build defines it. */
export const BUILD: string = typeof ACMAKE_BUILD === "string" ? ACMAKE_BUILD : "source";
