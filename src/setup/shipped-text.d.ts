// The build turns an import of a shipped hook or unit into its text.
declare module "*/hooks/reload" {
  const text: string;
  export default text;
}
declare module "*/hooks/haproxy" {
  const text: string;
  export default text;
}
declare module "*/hooks/pkcs12" {
  const text: string;
  export default text;
}
declare module "*/hooks/remote" {
  const text: string;
  export default text;
}
declare module "*.service" {
  const text: string;
  export default text;
}
